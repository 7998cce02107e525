-- Applies a batch of writes, but only for the leader that holds the given fence.
-- KEYS: leader, jobs, payloads, notes. ARGV: fence, log key prefix, then four values for each write.
if redis.call('GET', KEYS[1]) ~= ARGV[1] then
  return 0
end
for i = 3, #ARGV, 4 do
  local kind, key, offset, sealed = ARGV[i], ARGV[i + 1], ARGV[i + 2], ARGV[i + 3]
  if kind == 'job' then
    redis.call('HSET', KEYS[2], key, sealed)
  elseif kind == 'payload' then
    redis.call('HSET', KEYS[3], key, sealed)
  elseif kind == 'log' then
    redis.call('ZADD', ARGV[2] .. key, offset, sealed)
  elseif kind == 'trim' then
    redis.call('ZREMRANGEBYSCORE', ARGV[2] .. key, '-inf', offset)
  elseif kind == 'remove' then
    redis.call('HDEL', KEYS[2], key)
    redis.call('HDEL', KEYS[3], key)
    redis.call('DEL', ARGV[2] .. key)
  else
    redis.call('SET', KEYS[4], sealed)
  end
end
return 1
