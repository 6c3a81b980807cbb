# Prints a CSV file of `users` made-up users, for the import benchmark.
BEGIN {
  print "email,name,groups,password_hash"
  for (n = 0; n < users; n++) {
    # Multiplying by a prime shuffles the emails, so that they do not arrive in index order.
    email = sprintf("user.%d@example.com", n * 7919 % users)
    # This has the format of a bcrypt hash, but matches no password.
    hash = sprintf("$2b$10$%021d.%030d.", n, n)
    printf "%s,User %d,Team %d;Staff,%s\n", email, n, n % 100, hash
  }
}
