"""The axion angle θ with its errors, for one run or for a series of them."""
