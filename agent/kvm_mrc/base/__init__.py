"""What the agent, the pool and the commands share. It imports none of them."""
