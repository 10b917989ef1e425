-- Builds every string of up to 20 binary digits, each of which is new and dies at once.

local function count(prefix, digits)
  if digits == 0 then return 1 end
  return count(prefix .. "0", digits - 1) + count(prefix .. "1", digits - 1)
end

print(count("", 20) // 1024)
