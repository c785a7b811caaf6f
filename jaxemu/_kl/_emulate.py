emulate_field = None
