"""The theta-logistic model behind counts with a known error."""
