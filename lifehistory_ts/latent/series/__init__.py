"""The kernel for one series with normal errors: the Kalman filter."""
