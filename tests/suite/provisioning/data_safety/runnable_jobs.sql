SELECT kind, last_error FROM outbox job
WHERE failed_at IS NULL AND run_at < $1
  AND NOT (lane = 'billing' AND $3)
  AND NOT EXISTS (
      SELECT 1 FROM outbox waiting
      WHERE (waiting.id = job.id OR waiting.ordering_key = job.ordering_key)
        AND waiting.lease_token IS NULL
        AND ($3 AND waiting.last_error = $2 OR waiting.run_at > $1))
  AND NOT (kind = 'resource.expire' AND attempts > 0 AND lease_token IS NULL)
