"""Where jobs are kept: in Redis, changed only by the Lua script, and as records on disk."""
