"""The likelihood, the estimators, inference and the fitted result."""
