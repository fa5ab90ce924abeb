"""What is made of a trained model: errors and pictures."""
