"""Read signals, frequency, prices, schedules and recorded steps.

All of them stand on `sheet`, which gives a table's rows and accounts for what is not used, and on `times`.
"""
