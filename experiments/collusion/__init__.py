"""The study of whether competing retailers' algorithms collude."""
