-- Grows an array and sieves it for primes.

local function primes(limit)
  local composite = {}
  for i = 1, limit do composite[i] = false end
  local found = 0
  for i = 2, limit - 1 do
    if not composite[i] then
      found = found + 1
      for j = i * i, limit - 1, i do composite[j] = true end
    end
  end
  return found
end

print(primes(5000000))
