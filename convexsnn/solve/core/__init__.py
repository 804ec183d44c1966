"""The one loop of stages and the one slide. They know no problem, only networks."""
