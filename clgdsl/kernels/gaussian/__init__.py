"""The algebra of one Gaussian: factors, conditioning, linearizing and splitting."""
