"""Models of many modes, with inputs: the next modes stand for the fine scales in their memory term."""
