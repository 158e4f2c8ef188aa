"""Data together with assumptions, and the parameters that follow from them."""
