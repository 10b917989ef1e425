-- Creates closures, each with a captured variable, and calls them.

local function counter(count)
  return function()
    count = count + 1
    return count
  end
end

local function main(rounds)
  local sum = 0
  for i = 0, rounds - 1 do
    local next = counter(i)
    sum = sum + next() + next() - 2 * i
  end
  print(sum // rounds)
end

main(4000000)
