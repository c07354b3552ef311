"""Turns a trained detector into a pack, and into ONNX, TFLite and C."""
