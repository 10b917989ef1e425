-- Builds one wide tree and walks it many times.

local setmetatable = setmetatable

local Node = {}
Node.__index = Node

local function newNode(depth)
  if depth == 0 then return setmetatable({ depth = depth }, Node) end
  return setmetatable({
    depth = depth,
    first = newNode(depth - 1),
    second = newNode(depth - 1),
    third = newNode(depth - 1),
    fourth = newNode(depth - 1),
  }, Node)
end

function Node:walk()
  if self.depth == 0 then return 0 end
  return self.depth + self.first:walk() + self.second:walk() + self.third:walk()
      + self.fourth:walk()
end

local function main(depth, rounds)
  local tree = newNode(depth)
  local sum = 0
  for _ = 1, rounds do sum = sum + tree:walk() end
  print(sum // rounds)
end

main(9, 60)
