"""The page, in a real Chromium, against a real `rectv serve`."""
