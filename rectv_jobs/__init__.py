"""What the API and the workers share: settings, the job model, its store and queue. Internal."""
