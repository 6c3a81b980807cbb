-- A script for wrk that sends the benchmark's requests, and can check every response.
-- load.cjs sets these environment variables:
--
--   BODIES_FILE    request bodies, one a line, which are posted in rotation. Without it, wrk GETs.
--   FIRST_BODY     the line to start at, counted from 0
--   EXPECT_STATUS  if set, a response with any other status is wrong
--   EXPECT_TEXT    if set, a response whose body lacks this text is wrong
--
-- The last line of wrk's output is "result SENT WRONG EXAMPLE".

local bodies_file = os.getenv("BODIES_FILE")
local expected_status = tonumber(os.getenv("EXPECT_STATUS") or "")
local expected_text = os.getenv("EXPECT_TEXT")

-- These are globals, because `done` can read only the globals of a thread.
sent = 0
wrong = 0
example = ""

if bodies_file then
  local bodies = {}
  for body in io.lines(bodies_file) do
    bodies[#bodies + 1] = body
  end
  wrk.method = "POST"
  wrk.body = bodies[1]

  -- wrk is faster without a `request` function, so there is one only if the bodies differ.
  if #bodies > 1 then
    local first = tonumber(os.getenv("FIRST_BODY"))
    local requests = {}

    function init()
      for index, body in ipairs(bodies) do
        requests[index] = wrk.format(nil, nil, nil, body)
      end
    end

    function request()
      local index = (first + sent) % #requests + 1
      sent = sent + 1
      return requests[index]
    end
  end
end

-- Likewise, wrk passes responses to Lua only if there is a `response` function.
if expected_status then
  function response(status, _, body)
    local has_text = not expected_text or string.find(body or "", expected_text, 1, true)
    if status ~= expected_status or not has_text then
      wrong = wrong + 1
      example = status .. " " .. (body or "")
    end
  end
end

-- load.cjs runs wrk with one thread.
local only_thread

function setup(thread)
  only_thread = thread
end

function done()
  local function get(name)
    return only_thread:get(name)
  end
  io.write(string.format("result %d %d %s\n", get("sent"), get("wrong"), get("example")))
end
