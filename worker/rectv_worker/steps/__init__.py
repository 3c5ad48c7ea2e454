"""What a slot does with a claim: plan a job, solve a part, finish, or sweep."""
