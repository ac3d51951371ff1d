"""A file for each method. Methods see a residual and Jacobian, never a problem's type."""
