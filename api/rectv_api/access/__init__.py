"""Who may do what: tokens, users, and the gate that every request passes."""
