"""What is measured from a solution: samples, integrals, surfaces and tractions."""
