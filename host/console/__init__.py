"""The console: a subscriber for a whole site, with pages and notifications. It runs on a Pi, so it imports no NumPy.

broker → subscriber → site → store → history → web
                          ↘ notify
"""
