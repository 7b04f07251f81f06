"""How a run uses the machine: the plan, the checkpointed loop, and the executors."""
