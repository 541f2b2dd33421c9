"""The example of tuning LNPG's κ by gradient descent."""
