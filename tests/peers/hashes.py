"""Prints hashes of the password in the first argument, as Python libraries make them."""

import sys

import bcrypt
from django.contrib.auth import hashers
from passlib.hash import pbkdf2_sha1, pbkdf2_sha256, pbkdf2_sha512
from werkzeug.security import generate_password_hash

password = sys.argv[1]
print(bcrypt.hashpw(password.encode(), bcrypt.gensalt(6, b"2a")).decode())
for scheme in (pbkdf2_sha1, pbkdf2_sha256, pbkdf2_sha512):
    print(scheme.hash(password))
print(generate_password_hash(password, "pbkdf2"))
django_hashers = (
    hashers.PBKDF2PasswordHasher(),
    hashers.Argon2PasswordHasher(),
    hashers.BCryptPasswordHasher(),
)
for hasher in django_hashers:
    print(hasher.encode(password, hasher.salt()))
