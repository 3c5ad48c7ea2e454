"""The routes, a module for each subject. Those that block are plain functions, run on threads."""
