"""The simulators: porous flow, ground motion and hysteretic structures."""
