"""What runs in the guest: `python -m benchmarks.guest PART`. It prints one JSON object."""

import asyncio
import importlib
import inspect
import json
import sys

if __name__ == "__main__":
    part, *arguments = sys.argv[1:]
    result = importlib.import_module(f"benchmarks.{part}").measure(*arguments)
    print(json.dumps(asyncio.run(result) if inspect.iscoroutine(result) else result))
