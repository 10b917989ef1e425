-- Builds and checks many short-lived trees beside one that lives throughout.

local setmetatable = setmetatable

local Tree = {}
Tree.__index = Tree

local function newTree(left, right)
  return setmetatable({ left = left, right = right }, Tree)
end

function Tree:check()
  if self.left == nil then return 1 end
  return 1 + self.left:check() + self.right:check()
end

local function build(depth)
  if depth == 0 then return newTree(nil, nil) end
  return newTree(build(depth - 1), build(depth - 1))
end

local function main(maxDepth)
  print(build(maxDepth + 1):check())
  local longLived = build(maxDepth)
  local rounds = 1 << maxDepth
  for depth = 4, maxDepth, 4 do
    local nodes = 0
    for _ = 1, rounds do nodes = nodes + build(depth):check() end
    print(nodes // rounds)
    rounds = rounds // 16
  end
  print(longLived:check())
end

main(16)
