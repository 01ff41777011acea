"""How does the work of many members reach the device in few calls?"""
