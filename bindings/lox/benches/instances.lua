-- Creates instances that die at once.

local setmetatable = setmetatable

local Vector = {}
Vector.__index = Vector

local function newVector(x, y)
  return setmetatable({ x = x, y = y }, Vector)
end

function Vector:plus(other)
  return newVector(self.x + other.x, self.y + other.y)
end

local function main(rounds)
  local sum = newVector(0, 0)
  for _ = 1, rounds do sum = sum:plus(newVector(1, 2)) end
  print(sum.y // sum.x)
end

main(4000000)
