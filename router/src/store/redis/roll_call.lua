-- Says that a replica lives, and renews or takes the lead. Returns the leader's fence and the live replicas.
-- KEYS: leader, fence counter, replicas. ARGV: replica, lease in ms, seat (run, leave or a fence), its inbox.
local me, lease, seat = ARGV[1], tonumber(ARGV[2]), ARGV[3]
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
if seat == 'leave' then
  redis.call('ZREM', KEYS[3], me)
else
  redis.call('ZADD', KEYS[3], now, me)
end
redis.call('ZREMRANGEBYSCORE', KEYS[3], '-inf', now - lease)
redis.call('PUBLISH', ARGV[4], '')

local runs = seat == 'run' or (seat == 'leave' and redis.call('ZCARD', KEYS[3]) == 0)
local fence = redis.call('GET', KEYS[1])
if fence == seat then
  redis.call('PEXPIRE', KEYS[1], lease)
elseif runs and (not fence or string.sub(fence, 1, #me) == me) then
  -- A new number even for the same replica, so that a late write from its last term is refused.
  fence = me .. ':' .. redis.call('INCR', KEYS[2])
  redis.call('SET', KEYS[1], fence, 'PX', lease)
end
return {fence or '', redis.call('ZRANGE', KEYS[3], 0, -1)}
