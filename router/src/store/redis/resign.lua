-- Gives up the lead at once, if this replica has it, so that nobody waits for the lease to run out.
-- KEYS: leader, replicas. ARGV: replica.
redis.call('ZREM', KEYS[2], ARGV[1])
local fence = redis.call('GET', KEYS[1])
if fence and string.sub(fence, 1, #ARGV[1]) == ARGV[1] then
  redis.call('DEL', KEYS[1])
end
return 1
