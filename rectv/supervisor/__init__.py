"""What stands behind `rectv serve`: a broker, a worker and the API, started and kept running."""
