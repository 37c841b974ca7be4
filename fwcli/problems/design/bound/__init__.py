"""How far a design can be from the best one."""
