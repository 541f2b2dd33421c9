"""The study of whether a delay stops a retailer from feigning."""
