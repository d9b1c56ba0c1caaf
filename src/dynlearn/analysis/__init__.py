"""A model at work: loading it, rollouts, questions and export."""
