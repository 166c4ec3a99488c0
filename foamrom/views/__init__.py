"""What people look at, made from plain data: the report, ParaView's script and tables."""
