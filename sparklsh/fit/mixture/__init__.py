"""The loop of the thesis: assign by the posterior, update, clamp, and revise k."""
