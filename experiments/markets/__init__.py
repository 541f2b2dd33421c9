"""The study of cvp against LNPG in many markets."""
