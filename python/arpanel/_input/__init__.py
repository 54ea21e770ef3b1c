"""The input layer that every fitter shares: user data in, arrays and a panel index out."""
