"""What users state: data, validation, and the system that stands for each problem."""
