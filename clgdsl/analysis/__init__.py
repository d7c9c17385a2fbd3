"""What is built on inference: simulation, comparison, fitting, diagnostics and plots."""
