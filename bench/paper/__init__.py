"""The paper's experiments, one a script. docs/paper.md sets the results beside its claims."""
