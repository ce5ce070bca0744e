"""What a researcher would write in place of cranbench. None of it imports cranbench.

A `case` is a dict of an instance file's arrays. Leave the arithmetic as it is: the published ratios are against it.
"""
