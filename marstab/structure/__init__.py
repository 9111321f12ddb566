"""What is free, fixed, shared or bounded; parameters to matrices and back."""
