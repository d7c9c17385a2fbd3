"""What a model can call: functions, distributions, tables and computed columns."""
