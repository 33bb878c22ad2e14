"""Writes the descriptor of a generated protobuf module, such as p4/v1/p4runtime_pb2.py, to stdout.

The module is parsed and not imported, since PyPI's p4runtime loads only under old protobufs.
"""

import ast
import sys
from pathlib import Path

paths = (Path(folder, sys.argv[1]) for folder in sys.path)
tree = ast.parse(next(path for path in paths if path.exists()).read_bytes())
constants = (node.value for node in ast.walk(tree) if isinstance(node, ast.Constant))
sys.stdout.buffer.write(max((it for it in constants if isinstance(it, bytes)), key=len))
