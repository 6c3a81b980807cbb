"""Hashes passwords with Argon2id, at the same cost as Tenantry.

hashing.py PASSWORD            prints the password's hash
hashing.py PASSWORD SECONDS    hashes on all cores for that long, and prints the hashes a second
"""

import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor

from argon2 import PasswordHasher

hasher = PasswordHasher(time_cost=2, memory_cost=19456, parallelism=1)


def count_hashes(password: str, deadline: float) -> int:
    count = 0
    while time.monotonic() < deadline:
        hasher.hash(password)
        count += 1
    return count


def hashes_per_second(password: str, seconds: float) -> float:
    cores = len(os.sched_getaffinity(0))
    start = time.monotonic()
    # Threads are enough, because the library releases the GIL while it hashes.
    with ThreadPoolExecutor(cores) as pool:
        workers = [pool.submit(count_hashes, password, start + seconds) for _ in range(cores)]
        total = sum(worker.result() for worker in workers)
    return total / (time.monotonic() - start)


if len(sys.argv) == 2:
    print(hasher.hash(sys.argv[1]))
else:
    print(hashes_per_second(sys.argv[1], float(sys.argv[2])))
