"""The example of a supplier that is trained by REINFORCE."""
