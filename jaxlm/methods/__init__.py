"""A file for each method. Methods see a model's residual and Jacobian, never a problem's type."""
