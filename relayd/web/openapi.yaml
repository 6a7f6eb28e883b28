openapi: 3.1.0
info:
  title: relayd
  version: "1"
  license: {name: GPL-3.0-only, identifier: GPL-3.0-only}
  description: |
    Submit a tsunami bulletin and follow it. The control socket serves the same routes without a
    token. GET only reads; POST takes the sender role. Times are UTC. Within version 1, keys and
    routes may be added but none is removed or changes its meaning, so ignore keys that you do not
    know. An unknown key in a request is refused.
servers:
  - url: http://127.0.0.1:8440
security:
  - token: []
tags:
  - {name: bulletins, description: Send and follow}
  - {name: relay, description: What other centres have sent us}
  - {name: drills, description: Communication tests and exercises}
  - {name: reports, description: Evaluation}
  - {name: roster, description: "Its history, suspended addresses and corrections"}
  - {name: daemon, description: State and monitoring}

paths:
  /api/v1/bulletins:
    post:
      operationId: submit
      tags: [bulletins]
      summary: Accept a bulletin and start every channel
      description: It answers once the bulletin and its deliveries are on disk.
      parameters:
        - name: Idempotency-Key
          in: header
          description: >-
            The same key with the same text returns the first bulletin and sends nothing, at any
            later time. With another text it is refused. All clients share one set of keys.
          schema: {type: string, maxLength: 200}
      requestBody: {$ref: "#/components/requestBodies/Submission"}
      responses:
        "201": {$ref: "#/components/responses/Accepted"}
        "200": {$ref: "#/components/responses/Accepted"}
        default: &error {$ref: "#/components/responses/Error"}
    get:
      operationId: listBulletins
      tags: [bulletins]
      summary: Recent bulletins, newest first
      parameters:
        - $ref: "#/components/parameters/limit"
        - {name: before, in: query, description: The last id of the page before, schema: {type: string}}
        - {name: notices, in: query, description: With false it lists only messages, schema: {type: boolean, default: true}}
      responses:
        "200":
          description: One page
          content:
            application/json:
              schema:
                type: object
                required: [bulletins]
                properties:
                  bulletins:
                    type: array
                    items:
                      $ref: "#/components/schemas/Summary"
                      required: [counts]
                      properties:
                        counts: {$ref: "#/components/schemas/Counts"}
                        earthquake: {type: [string, "null"], description: "The one that its text names, in words"}
        default: *error
  /api/v1/preview:
    post:
      operationId: preview
      tags: [bulletins]
      summary: What a submission would send, and to whom. Sends nothing
      requestBody: {$ref: "#/components/requestBodies/Submission"}
      responses: &previewed
        "200": {$ref: "#/components/responses/Preview"}
        default: *error
  /api/v1/bulletins/{id}:
    parameters: &bulletin [{$ref: "#/components/parameters/bulletin"}]
    get:
      operationId: showBulletin
      tags: [bulletins]
      summary: A bulletin with every delivery and attempt
      responses:
        "200":
          description: The bulletin
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Summary"
                required: [deliveries, dry_run]
                properties:
                  deliveries: {type: array, items: {$ref: "#/components/schemas/Delivery"}}
                  dry_run: {type: boolean}
                  withdrawn_by: {type: [string, "null"], description: The retraction that has withdrawn it}
                  earthquake: {type: [string, "null"], description: "Of its event, in words"}
                  revision: {type: [string, "null"], description: Of its event}
                  outdated: {type: [string, "null"], description: "What is in effect now, if it is not the newest message"}
                  still_stands: {type: [string, "null"], description: "The other alerts that are in effect now, where it ends one"}
                  retry_warnings: {type: array, items: {type: string}}
                  recipients: {type: array, items: {$ref: "#/components/schemas/Standing"}}
                  answers:
                    type: array
                    description: Mail that may be from a person, and has to be read
                    items:
                      type: object
                      properties:
                        delivery: {type: [string, "null"]}
                        at: {$ref: "#/components/schemas/Time"}
                        from: {type: string}
                        text: {type: string}
                        why: {type: string, description: Why it is no acknowledgement}
        default: *error
  /api/v1/bulletins/{id}/event:
    parameters: *bulletin
    get:
      operationId: showEvent
      tags: [bulletins]
      summary: The event of a bulletin, and what is in effect where. An event's own id works too
      responses:
        "200":
          description: The event
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Event"}
        default: *error
  /api/v1/bulletins/{id}/draft:
    parameters: *bulletin
    post:
      operationId: draftNext
      tags: [bulletins]
      summary: Draft the event's next message, or correct or retract this one. Sends nothing
      requestBody:
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              description: What is left out stays as the event has it
              properties:
                action: {enum: [update, end, cancel, correct, retract], default: update}
                levels:
                  type: object
                  description: By country or forecast point. Only a country's alert can end
                  additionalProperties: {enum: [watch, advisory, information, end, cancel]}
                gauges:
                  type: array
                  description: New readings. A gauge that the event has named needs no position
                  items:
                    type: object
                    required: [name, time, amplitude]
                    properties:
                      name: {type: string}
                      country: &word {type: [string, "null"]}
                      latitude: &typed {type: [number, string, "null"]}
                      longitude: *typed
                      time: {type: string, examples: ["23:07"]}
                      amplitude: {type: [number, string], description: Metres}
                      period: {type: [number, string, "null"], description: Minutes}
                origin: *word
                latitude: *typed
                longitude: *typed
                depth: *typed
                magnitude: *typed
                magnitude_type: *word
                inland: *typed
                location: *word
                reason: {type: [string, "null"], description: For a retraction}
                product: {type: [string, "null"], description: Draft only this product. By default all}
                based_on: &based_on
                  type: [string, "null"]
                  description: A revision of the event. If the event has moved on, the answer is 409
      responses:
        "200":
          description: The draft
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Draft"}
        default: *error
  /api/v1/drafts:
    get:
      operationId: listDrafts
      tags: [bulletins]
      summary: The drafts from the seismic system that wait for the officer, the newest first
      responses:
        "200":
          description: The drafts, as they were written when they came
          content:
            application/json:
              schema:
                type: object
                required: [drafts]
                properties:
                  drafts: {type: array, items: {$ref: "#/components/schemas/WaitingDraft"}}
        default: *error
    post:
      operationId: leaveDraft
      tags: [bulletins]
      summary: Leave a draft for the officer, if the earthquake calls for one. Sends nothing
      requestBody:
        content:
          application/json:
            schema:
              type: object
              required: [base64]
              properties:
                base64: {type: string, description: A QuakeML or SeisComP XML file}
                id: {type: [string, "null"], description: Which of its events. By default the newest}
      responses:
        "200": &left
          description: Status 201 and the draft, or status 200 and why none is needed
          content:
            application/json:
              schema:
                type: object
                required: [draft, why]
                properties:
                  draft: {oneOf: [{$ref: "#/components/schemas/WaitingDraft"}, {type: "null"}]}
                  why: {type: [string, "null"]}
        "201": *left
        default: *error
  /api/v1/drafts/{id}:
    parameters: &draft [{name: id, in: path, required: true, schema: {type: string}}]
    get:
      operationId: showDraft
      tags: [bulletins]
      summary: A waiting draft, written afresh for sending now
      responses: &waiting
        "200":
          description: The draft
          content:
            application/json:
              schema: {$ref: "#/components/schemas/WaitingDraft"}
        default: *error
  /api/v1/drafts/{id}/discard:
    parameters: *draft
    post:
      operationId: discardDraft
      tags: [bulletins]
      summary: Take a draft off the list, on the record
      responses: *waiting
  /api/v1/bulletins/{id}/progress:
    parameters: *bulletin
    get:
      operationId: showProgress
      tags: [bulletins]
      summary: How far a bulletin has got. Cheap enough to poll
      responses:
        "200":
          description: Its progress
          content:
            application/json:
              schema:
                type: object
                required: [counts, done, calls, obstacles, blocked]
                properties:
                  counts: {$ref: "#/components/schemas/Counts"}
                  done: {type: boolean, description: Nothing is queued or being sent}
                  calls:
                    type: array
                    description: The faxes on a line now
                    items:
                      type: object
                      properties: {country: {type: [string, "null"]}, address: {type: string}}
                  obstacles: &strings {type: array, items: {type: string}}
                  blocked: {type: boolean, description: All that is left waits for a route}
        default: *error
  /api/v1/bulletins/{id}/retry:
    parameters: *bulletin
    post:
      operationId: retry
      tags: [bulletins]
      summary: Queue the failed and expired deliveries again
      requestBody:
        content: {application/json: {schema: {type: object, properties: {based_on: *based_on}}}}
      responses:
        "200":
          description: How many
          content:
            application/json:
              schema: {type: object, required: [queued], properties: {queued: {type: integer}}}
        default: *error
  /api/v1/bulletins/{id}/cancel:
    parameters: *bulletin
    post:
      operationId: cancel
      tags: [bulletins]
      summary: Stop what has not gone out. Attempts under way finish
      responses:
        "200":
          description: How many
          content:
            application/json:
              schema: {type: object, required: [cancelled], properties: {cancelled: {type: integer}}}
        default: *error
  /api/v1/calls:
    get:
      operationId: listCalls
      tags: [bulletins]
      summary: Who has still to confirm, in each event that is open or has ended in the last three hours
      parameters: &most_calls
        - {name: limit, in: query, description: How many recipients of each event. By default 1000, schema: {type: integer, minimum: 1, maximum: 200}}
      responses: &call_lists
        "200":
          description: The call lists. Real events come first, and among them the one with the first wave
          content:
            application/json:
              schema:
                type: object
                required: [events, dry_run]
                properties:
                  events: {type: array, items: {$ref: "#/components/schemas/CallList"}}
                  dry_run: {type: boolean}
        default: *error
  /api/v1/bulletins/{id}/calls:
    parameters: *bulletin
    get:
      operationId: listCallsOfEvent
      tags: [bulletins]
      summary: Who has still to confirm in this event, or in this bulletin's event
      parameters: *most_calls
      responses: *call_lists
  /api/v1/bulletins/{id}/ack:
    parameters: *bulletin
    post:
      operationId: acknowledge
      tags: [bulletins]
      summary: Record that a recipient has confirmed, which sets TS2, or did not answer; or take that back
      parameters:
        - name: Idempotency-Key
          in: header
          description: The same key records an acknowledgement only once, even after it was taken back.
          schema: {type: string, maxLength: 200}
      requestBody: &ack
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [who]
              properties:
                who: {type: string, description: "A country, an institution, an address or a telephone number", maxLength: 300}
                at: {$ref: "#/components/schemas/MaybeTime", description: By default now}
                note: {type: string, maxLength: 1000}
                undo: {type: boolean, description: Take back what was recorded by hand for `who`}
                no_answer: {type: boolean, description: Record a call that nobody took. It sets no TS2. Each request records one}
                call:
                  type: [string, "null"]
                  description: With `no_answer` and `undo`, the call to take back. By default your own newest, or else the newest
      responses: &acknowledged
        "200":
          description: What was recorded
          content:
            application/json:
              schema:
                type: object
                required: [id, country, institution, addresses, ts2, note]
                properties:
                  id: {type: string, description: The message for which it is recorded}
                  named: {type: string, description: "The message that was asked for. If that did not go to `who`, `id` is the newest earlier one that did"}
                  call: {type: [string, "null"], description: The id of a call that nobody took}
                  country: {type: string}
                  institution: {type: string}
                  institutions: {type: array, items: {type: string}, description: All that it covers}
                  addresses: *strings
                  ts2:
                    $ref: "#/components/schemas/MaybeTime"
                    description: By when all these addresses had acknowledged. Null only after an undo, and for a call that nobody took
                  at: &time {$ref: "#/components/schemas/Time"}
                  by: {type: string}
                  note: {type: string}
                  undone: {type: boolean}
                  mode: {$ref: "#/components/schemas/Mode"}
                  earthquake: {type: [string, "null"], description: "Of the message's event, in words"}
        default: *error
  /api/v1/bulletins/{id}/ack/preview:
    parameters: *bulletin
    post:
      operationId: previewAcknowledgement
      tags: [bulletins]
      summary: Whom an acknowledgement would cover. Records nothing
      requestBody: *ack
      responses: *acknowledged

  /api/v1/bulletins/{id}/assess:
    parameters: *bulletin
    post:
      operationId: assess
      tags: [bulletins]
      summary: Record what a message really says, or take that back. Sends nothing
      requestBody: &assessment
        content:
          application/json:
            schema:
              type: object
              properties:
                levels: &officers_levels
                  type: object
                  description: An officer's reading, by country, by forecast point, or for `all`
                  additionalProperties: {enum: [watch, advisory, information, end, cancel]}
                event: {type: [string, "null"], description: "The event that it belongs to, or a bulletin of that"}
                new_event: {type: boolean, description: It is about another earthquake than its event}
                undo: {type: boolean, description: Take back its last assessment}
                note: {type: string, maxLength: 1000}
                based_on: *based_on
      responses: &assessed
        "200":
          description: What it does, and what may be sent after it
          content:
            application/json:
              schema:
                type: object
                required: [id, event, based_on, assessment, changes, places, adds, publish]
                properties:
                  id: {type: string, description: Of the message}
                  title: {type: string}
                  mode: {$ref: "#/components/schemas/Mode"}
                  event: {type: string, description: That the message is then in}
                  earthquake: {type: string, description: "Of that event, in words"}
                  based_on: {type: string, description: "The revision to give, to go on from this answer"}
                  assessment: {$ref: "#/components/schemas/Assessment"}
                  moved: {type: array, items: {type: string}, description: The messages that change their event}
                  left: {type: [string, "null"], description: "The newest message of the series that they leave, if one stays"}
                  changes_there: *strings
                  changes: *strings
                  places: {type: array, items: {$ref: "#/components/schemas/Place"}}
                  adds: {type: array, items: {$ref: "#/components/schemas/Recipient"}}
                  publish: {type: array, items: {$ref: "#/components/schemas/Recipient"}}
                  warnings: {type: array, items: {type: string}, description: Of the suspended addresses among `adds`}
        default: *error
  /api/v1/bulletins/{id}/assess/preview:
    parameters: *bulletin
    post:
      operationId: previewAssessment
      tags: [bulletins]
      summary: What an assessment would do. With an empty one, what is left to send
      requestBody: *assessment
      responses: *assessed
  /api/v1/bulletins/{id}/assess/send:
    parameters: *bulletin
    post:
      operationId: sendAssessed
      tags: [bulletins]
      summary: Send an assessed message to those whom it adds, or publish its corrected CAP
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              properties: {adds: {type: boolean}, publish: {type: boolean}, based_on: *based_on}
      responses:
        "201": {$ref: "#/components/responses/Accepted"}
        default: *error
  /api/v1/bulletins/{id}/report:
    parameters: *bulletin
    get:
      operationId: showReport
      tags: [reports]
      summary: The evaluation report
      parameters:
        - {name: format, in: query, schema: {enum: [json, csv, html], default: json}}
        - {name: scope, in: query, schema: {enum: [bulletin, event, series], default: bulletin}}
      responses:
        "200":
          description: The report
          content:
            application/json: {schema: {$ref: "#/components/schemas/Report"}}
            text/csv: {schema: {type: string}}
            text/html: {schema: {type: string}}
        default: *error
  /api/v1/bulletins/{id}/answers:
    parameters: *bulletin
    post:
      operationId: importAnswers
      tags: [reports]
      summary: Import the times that the receivers report, or take the last import back
      requestBody: &answers
        required: true
        content:
          application/json:
            schema:
              type: object
              oneOf: [{required: [text]}, {required: [base64]}, {required: [undo]}]
              properties:
                undo: {type: boolean, description: Take back the last import instead}
                based_on: {type: [string, "null"], description: "The `revision` of a preview. If the answers have changed since, nothing is done"}
                text: {type: string, description: CSV}
                base64: {type: string, contentEncoding: base64, description: A CSV or xlsx file}
                encoding: &encoding {type: [string, "null"], description: "That of `base64`, such as cp1253. By default relayd guesses it"}
                name: {type: string, description: "The file's name, for messages about its rows"}
      responses: &answers_changed
        "200":
          description: What it changes
          content:
            application/json:
              schema:
                type: object
                required: [bulletin, answers, replaced, warnings, flags]
                properties:
                  bulletin: {type: string}
                  answers: {type: integer}
                  replaced: {type: integer}
                  warnings: *strings
                  flags: *strings
                  file: {type: string}
                  revision: {type: string, description: That of the answers before this change}
                  added: *strings
                  changed: *strings
                  removed: *strings
        default: *error
  /api/v1/bulletins/{id}/answers/preview:
    parameters: *bulletin
    post:
      operationId: previewAnswers
      tags: [reports]
      summary: Say whose answers an import, or its undoing, would add, change and take away
      requestBody: *answers
      responses: *answers_changed
  /api/v1/bulletins/{id}/annex:
    parameters: *bulletin
    get:
      operationId: showAnnex
      tags: [reports]
      summary: The questions of the provider's questionnaire that only a person can answer
      responses: &annex
        "200":
          description: The questions, with the answers so far
          content:
            application/json:
              schema:
                type: object
                required: [bulletin, title, questions]
                properties:
                  bulletin: {type: string}
                  title: {type: string}
                  questions:
                    type: array
                    items:
                      type: object
                      required: [name, question, answer]
                      properties:
                        name: {type: string}
                        question: {type: string}
                        answer: {type: [string, "null"]}
        default: *error
    post:
      operationId: answerAnnex
      tags: [reports]
      summary: Answer some of those questions. An empty text takes an answer back
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [answers]
              properties:
                answers: {type: object, additionalProperties: {type: string, maxLength: 2000}, description: By the question's name}
                seen: {type: object, additionalProperties: {type: string}, description: "The answers that these replace. If one has changed since, nothing is saved"}
      responses: *annex
  /api/v1/failing:
    get:
      operationId: listFailing
      tags: [reports]
      summary: The addresses that keep failing in tests
      responses:
        "200":
          description: Worst first
          content:
            application/json:
              schema:
                type: object
                required: [tests, addresses, dry_run]
                properties:
                  tests: {type: integer}
                  dry_run: {type: boolean}
                  addresses:
                    type: array
                    items:
                      $ref: "#/components/schemas/Recipient"
                      properties:
                        tests: {type: integer}
                        failures: {type: integer}
                        in_a_row: {type: integer}
                        last_failed: *time
                        last_delivered: &maybe_time {$ref: "#/components/schemas/MaybeTime"}
                        detail: {type: string}
        default: *error

  /api/v1/arrivals:
    get:
      operationId: listArrivals
      tags: [relay]
      summary: The latest copies that came in, oldest first
      responses:
        "200":
          description: Up to 500
          content:
            application/json:
              schema:
                type: object
                required: [arrivals]
                properties:
                  arrivals: &arrivals {type: array, items: {$ref: "#/components/schemas/Arrival"}}
                  dropped:
                    type: array
                    description: What came to this host and left no record, by source and reason
                    items:
                      type: object
                      properties:
                        source: {type: string}
                        reason: {type: string, description: A fixed name}
                        why: {type: string, description: The reason in words}
                        count: {type: integer}
                        at: {type: string, description: When the last one was counted}
                        last: {type: string, description: What the last one was}
        default: *error
  /api/v1/held:
    get:
      operationId: listHeld
      tags: [relay]
      summary: The arrivals that wait for a person, oldest first
      responses:
        "200":
          description: Up to 500
          content:
            application/json:
              schema: {type: object, required: [held], properties: {held: *arrivals}}
        default: *error
  /api/v1/held/{id}:
    parameters: &arrival [{$ref: "#/components/parameters/arrival"}]
    get:
      operationId: showHeld
      tags: [relay]
      summary: An arrival's text, and whom a release would send it to
      responses: &arrived
        "200":
          description: The arrival
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Arrival"
                required: [text, recipients, sent_to, obstacle, dry_run]
                properties:
                  text: {type: string}
                  recipients: {type: array, items: {$ref: "#/components/schemas/Recipient"}}
                  sent_to: &sent_to {type: array, items: {$ref: "#/components/schemas/Recipient"}, description: Who has had it already or is still to get it}
                  reading: {type: string, description: The officer's levels in words}
                  warnings: *strings
                  obstacle: {type: [string, "null"], description: Why a release would be refused}
                  action: {$ref: "#/components/schemas/Action"}
                  event: {$ref: "#/components/schemas/EventChoice"}
                  dry_run: {type: boolean}
        default: *error
  /api/v1/held/{id}/preview:
    parameters: *arrival
    post:
      operationId: previewRelease
      tags: [relay]
      summary: The same, for the release that the body asks for
      requestBody: {$ref: "#/components/requestBodies/Release"}
      responses: *arrived
  /api/v1/held/{id}/release:
    parameters: *arrival
    post:
      operationId: release
      tags: [relay]
      summary: Send a held bulletin or a marked fax, by the rules or to the groups and channels given
      requestBody: {$ref: "#/components/requestBodies/Release"}
      responses:
        "200":
          description: The arrival
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Arrival"
                required: [repeat]
                properties: {repeat: {type: boolean, description: It had gone out before}}
        default: *error
  /api/v1/held/{id}/discard:
    parameters: *arrival
    post:
      operationId: discard
      tags: [relay]
      summary: Decide to send a held arrival to nobody else
      responses:
        "200":
          description: The arrival
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Arrival"
                required: [sent_to]
                properties: {sent_to: *sent_to}
        default: *error

  /api/v1/tests:
    get:
      operationId: showTests
      tags: [drills]
      summary: The last communication test and the next
      responses:
        "200":
          description: The tests
          content:
            application/json:
              schema:
                type: object
                required: [last, next, missed, alert]
                properties:
                  last:
                    type: [object, "null"]
                    properties:
                      id: {type: string}
                      number: {type: integer}
                      title: {type: string}
                      ts0: *time
                      counts: {$ref: "#/components/schemas/Counts"}
                      unanswered: *strings
                  next:
                    type: [object, "null"]
                    properties: {time: *time, groups: *strings, channels: *strings}
                  missed: *strings
                  alert: {type: [string, "null"], description: The real alert that drills wait for}
        default: *error
    post:
      operationId: sendTest
      tags: [drills]
      summary: Send the next numbered test
      parameters: &once
        - name: Idempotency-Key
          in: header
          description: The same key on the same route returns the first message and sends nothing.
          schema: {type: string, maxLength: 200}
      requestBody: {$ref: "#/components/requestBodies/Audience"}
      responses: &sent
        "200": {$ref: "#/components/responses/Accepted"}
        "201": {$ref: "#/components/responses/Accepted"}
        default: *error
  /api/v1/tests/preview:
    post:
      operationId: previewTest
      tags: [drills]
      summary: The test that would be sent
      requestBody: {$ref: "#/components/requestBodies/Audience"}
      responses: *previewed
  /api/v1/tests/announcement:
    post:
      operationId: sendAnnouncement
      tags: [drills]
      summary: Announce a test by email
      parameters: *once
      requestBody: {$ref: "#/components/requestBodies/Announcement"}
      responses: *sent
  /api/v1/tests/announcement/preview:
    post:
      operationId: previewAnnouncement
      tags: [drills]
      summary: The announcement that would be sent
      requestBody: {$ref: "#/components/requestBodies/Announcement"}
      responses: *previewed
  /api/v1/tests/reminder:
    post:
      operationId: sendReminder
      tags: [drills]
      summary: Remind those who have not answered a test
      parameters: *once
      requestBody: {$ref: "#/components/requestBodies/Reminder"}
      responses: *sent
  /api/v1/tests/reminder/preview:
    post:
      operationId: previewReminder
      tags: [drills]
      summary: The reminder that would be sent
      requestBody: {$ref: "#/components/requestBodies/Reminder"}
      responses: *previewed
  /api/v1/exercise:
    get:
      operationId: showExercise
      tags: [drills]
      summary: The exercise under way, or else the last one
      responses: &exercise
        "200": {$ref: "#/components/responses/Exercise"}
        default: *error
  /api/v1/exercise/preview:
    post:
      operationId: previewExercise
      tags: [drills]
      summary: Try every step of a master schedule. Sends nothing
      requestBody: {$ref: "#/components/requestBodies/Schedule"}
      responses:
        "200":
          description: The plan
          content:
            application/json:
              schema:
                type: object
                required: [name, t0, warnings, steps]
                properties:
                  name: {type: string}
                  t0: *time
                  warnings: *strings
                  steps:
                    type: array
                    items:
                      $ref: "#/components/schemas/Step"
                      properties: {recipients: {type: integer}}
        default: *error
  /api/v1/exercise/start:
    post:
      operationId: startExercise
      tags: [drills]
      summary: Play a master schedule
      requestBody: {$ref: "#/components/requestBodies/Schedule"}
      responses:
        "201": {$ref: "#/components/responses/Exercise"}
        default: *error
  /api/v1/exercise/pause:
    post: {operationId: pauseExercise, tags: [drills], summary: Delay the steps to come, responses: *exercise}
  /api/v1/exercise/resume:
    post: {operationId: resumeExercise, tags: [drills], summary: Go on after a pause or a suspension, responses: *exercise}
  /api/v1/exercise/stop:
    post: {operationId: stopExercise, tags: [drills], summary: End it and cancel what it has queued, responses: *exercise}

  /api/v1/roster/history:
    get:
      operationId: listRosterVersions
      tags: [roster]
      summary: Each version of the roster that was in use, newest first
      parameters:
        - $ref: "#/components/parameters/limit"
        - {name: before, in: query, description: The last `version` of the page before, schema: {type: integer}}
      responses:
        "200":
          description: One page
          content:
            application/json:
              schema:
                type: object
                required: [versions, more]
                properties:
                  more: {type: boolean, description: There are older ones}
                  versions:
                    type: array
                    items:
                      type: object
                      properties:
                        id: {type: string}
                        version: {type: integer}
                        at: {$ref: "#/components/schemas/Time"}
                        by: {type: string, description: Who loaded it. Empty for a reload by a signal}
                        how: {enum: [start, reload, command]}
                        host: {type: string, description: Empty without a shared database}
                        file: {type: string}
                        sha256: {type: string}
                        addresses: {type: integer}
                        in_use: {type: boolean, description: It is the last that some host has loaded}
                        in_use_on: {type: array, items: {type: string}}
                        summary: {type: string}
                        dropped: &roster_changes
                          type: array
                          maxItems: 200
                          items:
                            type: object
                            properties:
                              channel: {type: string}
                              address: {type: string}
                              country: {type: string}
                              institution: {type: string}
                              person: {type: string}
                              detail: {type: string}
                        changed: *roster_changes
                        added: *roster_changes
                        left_out: {type: integer, description: Changes that are not listed}
        default: *error
  /api/v1/roster/history/{id}/export:
    parameters:
      - {name: id, in: path, required: true, description: A version's number or id, schema: {type: string}}
    post:
      operationId: exportRosterVersion
      tags: [roster]
      summary: A version's file, byte for byte. Changes nothing
      description: It takes the sender role, because the file may have columns that relayd does not show.
      responses:
        "200":
          description: The file
          content:
            application/json:
              schema:
                type: object
                required: [version, file, sha256, base64]
                properties:
                  version: {type: integer}
                  file: {type: string}
                  sha256: {type: string}
                  base64: {type: string, contentEncoding: base64}
        default: *error
  /api/v1/roster/suspensions:
    get:
      operationId: listSuspensions
      tags: [roster]
      summary: The addresses that are suspended
      responses:
        "200":
          description: All of them
          content:
            application/json:
              schema:
                type: object
                required: [suspended]
                properties:
                  suspended: {type: array, items: {$ref: "#/components/schemas/Suspension"}}
        default: *error
  /api/v1/roster/suspend:
    post:
      operationId: suspend
      tags: [roster]
      summary: Send nothing to an address until it is restored, and stop what waits for it
      requestBody: &suspension
        content:
          application/json:
            schema:
              type: object
              required: [address]
              properties:
                address: &roster_address {type: string, maxLength: 320}
                channel: &roster_channel {type: [string, "null"], description: Needed if a number is in several columns}
                why: {type: string, maxLength: 500, description: "Required, except for the preview"}
                last_address: {type: boolean, description: "Without this, an institution's last address is refused"}
      responses:
        "200":
          description: The suspension
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Suspension"
                properties:
                  last_address_of: &cut_off {type: array, items: {type: string}, description: The institutions that have no other address}
                  stopped: {type: integer, description: Deliveries that were waiting}
        default: *error
  /api/v1/roster/suspend/preview:
    post:
      operationId: previewSuspension
      tags: [roster]
      summary: Whose address it is, and whether it is their last. Records nothing
      requestBody: *suspension
      responses:
        "200":
          description: What suspending it would do
          content:
            application/json:
              schema:
                type: object
                properties:
                  channel: {type: string}
                  address: {type: string}
                  owner: {type: string}
                  last_address_of: *cut_off
                  warnings: {type: array, items: {type: string}}
        default: *error
  /api/v1/roster/restore:
    post:
      operationId: restore
      tags: [roster]
      summary: End a suspension. Sends nothing
      requestBody:
        content:
          application/json:
            schema:
              type: object
              required: [address]
              properties:
                address: *roster_address
                channel: *roster_channel
                why: {type: string, maxLength: 500}
      responses:
        "200":
          description: The suspension that has ended
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Suspension"}
        default: *error
  /api/v1/roster/corrections:
    get:
      operationId: listCorrections
      tags: [roster]
      summary: The corrections that institutions have sent for their entry, newest first
      parameters:
        - $ref: "#/components/parameters/limit"
      responses:
        "200":
          description: Those that wait, and apart from them those that are done or rejected
          content:
            application/json:
              schema:
                type: object
                required: [waiting, corrections, decided]
                properties:
                  waiting: {type: integer, description: How many wait in all}
                  corrections: {type: array, items: {$ref: "#/components/schemas/RosterCorrection"}}
                  decided: {type: array, items: {$ref: "#/components/schemas/RosterCorrection"}}
        default: *error
  /api/v1/roster/corrections/{id}:
    parameters:
      - {name: id, in: path, required: true, description: "A correction's id, or its start", schema: {type: string}}
    post:
      operationId: decideCorrection
      tags: [roster]
      summary: Mark a correction as done or rejected, or let it wait again. It never edits the roster
      requestBody:
        content:
          application/json:
            schema:
              type: object
              required: [state]
              properties:
                state: {enum: [done, rejected, waiting]}
                why: {type: string, maxLength: 500}
      responses:
        "200":
          description: The correction as it now stands
          content:
            application/json:
              schema: {$ref: "#/components/schemas/RosterCorrection"}
        default: *error

  /api/v1/status:
    get:
      operationId: showStatus
      tags: [daemon]
      summary: The routes, the clock, the other hosts and what is wrong
      responses:
        "200":
          description: The daemon's state
          content:
            application/json:
              schema:
                type: object
                required: [centre, host, dry_run, time, clock, routes, open, hosts, problems]
                properties:
                  engine:
                    type: object
                    description: The process that sends. A command does so only while no daemon answers
                    properties:
                      kind: {enum: [daemon, command]}
                      pid: {type: integer}
                  centre: {type: string}
                  host: {type: string}
                  dry_run: {type: boolean}
                  time: *time
                  clock:
                    type: object
                    properties:
                      synchronised: {type: [boolean, "null"]}
                      max_error_s: &maybe_number {type: [number, "null"]}
                  routes: &routes {type: array, items: {$ref: "#/components/schemas/Route"}}
                  open: {type: array, items: {type: string}, description: The bulletins with work left}
                  hosts:
                    type: array
                    description: >-
                      Those that share the journal, this one first. Empty for one on its own.
                      Another host's routes are as they were when one last went up or down
                    items:
                      type: object
                      properties:
                        name: {type: string}
                        alive: {type: boolean}
                        seen: *time
                        routes: *routes
                        differs: *strings
                  problems: *strings
        default: *error
  /api/v1/probe:
    post:
      operationId: probe
      tags: [daemon]
      summary: Probe the idle routes now. Takes up to 30 seconds
      responses:
        "200":
          description: The routes afterwards
          content:
            application/json:
              schema: {type: object, required: [routes], properties: {routes: *routes}}
        default: *error
  /api/v1/alarms:
    get:
      operationId: listAlarms
      tags: [daemon]
      summary: The alarms that stand, the most urgent first
      responses:
        "200":
          description: The alarms
          content:
            application/json:
              schema:
                type: object
                required: [alarms]
                properties:
                  alarms:
                    type: array
                    items: &alarm
                      type: object
                      required: [key, kind, text, since, bulletin, voice]
                      properties:
                        key: {type: string}
                        name: {type: string, description: "Short, to type or to say"}
                        taken_by: {type: [string, "null"], description: Who deals with it}
                        taken_at: {$ref: "#/components/schemas/MaybeTime"}
                        kind: {type: string}
                        text: {type: string}
                        since: *time
                        bulletin: &maybe_string {type: [string, "null"]}
                        voice: {type: array, items: {type: string}, description: Numbers to ring}
                        quiet: {type: boolean, description: "Silenced, or of a kind that wakes nobody"}
                        silenced_until: {$ref: "#/components/schemas/MaybeTime"}
        default: *error
  /api/v1/alarms/silence:
    post:
      operationId: silenceAlarm
      tags: [daemon]
      summary: Silence an alarm for a time. If it still stands afterwards, it is sent again
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [key, minutes]
              properties:
                key: &alarm_key {type: string, maxLength: 1000, description: The alarm's name or key}
                minutes: {type: number, minimum: 0, maximum: 1440, description: 0 ends a silence}
      responses: &one_alarm
        "200":
          description: The alarm
          content:
            application/json:
              schema: *alarm
        default: *error
  /api/v1/alarms/take:
    post:
      operationId: takeAlarm
      tags: [daemon]
      summary: Say that you deal with an alarm, so that it wakes nobody else
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [key]
              properties:
                key: *alarm_key
                undo: {type: boolean, description: Give it back}
      responses: *one_alarm
  /api/v1/events:
    get:
      operationId: listEvents
      tags: [daemon]
      summary: Who did what, newest first
      description: Who submitted a bulletin is that bulletin's `actor`.
      parameters:
        - $ref: "#/components/parameters/limit"
        - {name: kind, in: query, schema: {type: string}}
        - {name: bulletin, in: query, schema: {type: string}}
        - {name: event, in: query, schema: {type: string}, description: The id of an event or of one of its messages}
        - {name: person, in: query, schema: {type: string}, description: A part of the actor's name}
        - {name: before, in: query, schema: {type: string}, description: The id of the last record of the page before}
      responses:
        "200":
          description: The events
          content:
            application/json:
              schema:
                type: object
                required: [events]
                properties:
                  events:
                    type: array
                    items:
                      type: object
                      required: [id, at, kind, actor, bulletin, delivery, data]
                      properties:
                        id: {type: string}
                        at: *time
                        kind: {type: string, examples: [login, cancel, retry, ack, release, receipt, alarm]}
                        actor: {type: string}
                        bulletin: *maybe_string
                        delivery: *maybe_string
                        data: {type: object, description: Depends on the kind}
                        about: {type: [string, "null"], description: The title of the message or held text that it touched}
        default: *error
  /api/v1/openapi.yaml:
    get:
      operationId: showOpenapi
      tags: [daemon]
      summary: This file
      responses:
        "200": {description: This file, content: {application/yaml: {schema: {type: string}}}}
        default: *error
  /healthz:
    get:
      operationId: showHealth
      tags: [daemon]
      summary: Whether the dispatcher lives. Without a token, only the status
      security: &optional [{}, {token: []}]
      responses:
        "200": {$ref: "#/components/responses/Health"}
        "503": {$ref: "#/components/responses/Health"}
  /readyz:
    get:
      operationId: showReadiness
      tags: [daemon]
      summary: Whether a warning could leave now. Without a token, only the status
      security: *optional
      responses:
        "200": {$ref: "#/components/responses/Readiness"}
        "503": {$ref: "#/components/responses/Readiness"}
  /metrics:
    get:
      operationId: showMetrics
      tags: [daemon]
      summary: Prometheus metrics
      responses:
        "200": {description: The text format, content: {text/plain: {schema: {type: string}}}}
        default: *error

components:
  securitySchemes:
    token: {type: http, scheme: bearer, description: Made by `relayd access token`}

  parameters:
    bulletin:
      {name: id, in: path, required: true, description: "A bulletin's id, or `last`", schema: {type: string}}
    arrival: {name: id, in: path, required: true, description: An arrival's id, schema: {type: string}}
    limit: {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 200, default: 20}}

  requestBodies:
    Submission:
      required: true
      content:
        application/json:
          schema:
            type: object
            oneOf: &text_or_bytes [{required: [text]}, {required: [base64]}]
            properties:
              text: {type: string, description: The bulletin. Up to 256 kB}
              base64: {type: string, contentEncoding: base64, description: "A file's own bytes, in any encoding"}
              encoding: *encoding
              ts0: {$ref: "#/components/schemas/MaybeTime", description: When the centre knew. By default now}
              groups: &groups
                type: array
                items: {type: string}
                maxItems: 500
                description: Roster groups, countries or institutions. By default all
              channels: &channels
                type: array
                items: {type: string, examples: [email, fax, gts, sms]}
                maxItems: 10
                description: By default all
              recipients_of: {type: [string, "null"], description: "In place of `groups`: the addresses of this bulletin"}
              by_rules: {type: boolean, description: "Only to those whom the relay's rules name, and who do not have it yet"}
              correct: {type: [string, "null"], description: The bulletin that this one corrects}
              amend: {type: [string, "null"], description: The bulletin that this one amends}
              retracts: {type: [string, "null"], description: The bulletin that this one withdraws}
              event: {type: [string, "null"], description: "Its event, or a bulletin of that. By default relayd works it out"}
              new_event: {type: boolean, description: It is about a new earthquake}
              based_on: *based_on
              levels: *officers_levels
              not_event:
                type: [string, "null"]
                description: >-
                  The second yes that a console login needs, if the text fits another event better
                  than the one that is named: the `event.fits_better.id` of the preview
              mode: {enum: [real, exercise, test, null], description: In place of the mode that is read from the text}
              again: {type: boolean, description: Send it even if the same text went out within three hours}
              product:
                type: [string, "null"]
                description: One of the config's products, which gives the audience. By default that of its series
              drafted: {type: [string, "null"], description: "What the text's draft says, unchanged as the draft gave it"}
              also:
                type: array
                maxItems: 7
                items: {$ref: "#/components/schemas/ProductText"}
                description: >-
                  Further products of the same message. All are accepted, or none. It does not go with
                  `groups`, `recipients_of`, `by_rules` or `levels`
              attachments:
                type: array
                maxItems: 5
                description: Files for the emails, of 2 MB together
                items:
                  type: object
                  required: [name, base64]
                  properties: {name: {type: string}, base64: {type: string, contentEncoding: base64}}
              ring: &ring
                type: [boolean, "null"]
                description: >-
                  Whether a drill, or a message that is sent again, rings the telephones. By default
                  only if `channels` names voice.
    Audience:
      content:
        application/json:
          schema: {type: object, properties: {groups: *groups, channels: *channels, ring: *ring}}
    Release:
      content:
        application/json:
          schema:
            type: object
            properties:
              groups: *groups
              channels: *channels
              based_on: *based_on
              levels: *officers_levels
              waves: {type: object, maxProperties: 500, additionalProperties: {type: string}, description: "Of a fax: the first wave's time in UTC, such as 14:50, for places in `levels`"}
              mode: {enum: [real, exercise, test, null], description: "Of a fax: by default real"}
              event: {type: [string, "null"], description: "Of a fax: its event; by default a new one"}
    Announcement:
      required: true
      content:
        application/json:
          schema:
            type: object
            required: [time]
            properties:
              time: {$ref: "#/components/schemas/Time", description: When the test will be}
              groups: *groups
              attachments:
                type: array
                maxItems: 10
                items:
                  type: object
                  required: [name, base64]
                  properties: {name: {type: string}, base64: {type: string, contentEncoding: base64}}
    Reminder:
      content:
        application/json:
          schema:
            type: object
            properties:
              test: {type: string, default: last, description: The test's id}
              groups: *groups
    Schedule:
      required: true
      content:
        application/json:
          schema:
            type: object
            oneOf: [{required: [toml]}, {required: [scenario]}]
            properties:
              toml: {type: string, description: A master schedule with its texts inside it}
              t0: {$ref: "#/components/schemas/MaybeTime", description: By default now}
              scenario:
                type: object
                description: The same as JSON
                required: [messages]
                properties:
                  name: {type: string}
                  groups: *groups
                  channels: *channels
                  messages:
                    type: array
                    items:
                      type: object
                      required: [at, text]
                      properties:
                        at: {type: string, description: How long after T0, examples: [15m]}
                        text: {type: string}
                        groups: *groups
                        channels: *channels

  responses:
    Error:
      description: >-
        400 bad input, 401 no valid token, 403 not allowed, 404 no such id, 408 or 413 the body is
        too slow or too large, 409 the event has moved on, 421 unknown host name, 500 a fault in relayd. After a 4xx nothing
        was done.
      content:
        application/json:
          schema:
            type: object
            required: [error]
            properties:
              error: {type: string, description: "The place and the cure, for a person"}
              event: {type: [string, "null"], description: "With 409: the event; null for a new one"}
              revision: {type: string, description: "With 409: what to give as `based_on` to go on"}
              since:
                type: array
                description: "With 409: the messages since the revision that was given, at most ten"
                items:
                  type: object
                  properties:
                    id: {type: string}
                    action: {$ref: "#/components/schemas/Action"}
                    title: {type: string}
                    actor: {type: string}
                    source: {type: string}
                    at: *time
                    changes: *strings
    Accepted:
      description: The message is on disk. With 200 it had been accepted before
      content:
        application/json:
          schema:
            $ref: "#/components/schemas/Summary"
            required: [repeat, dry_run]
            properties:
              repeat: {type: boolean, description: Nothing new is sent}
              dry_run: {type: boolean, description: This daemon sends to stubs only}
              sent_as: {type: [string, "null"], description: The name of its product}
              also: {type: array, items: {type: object}, description: The same answer for each further product}
    Preview:
      description: What would be sent
      content: {application/json: {schema: {$ref: "#/components/schemas/Preview"}}}
    Exercise:
      description: The exercise
      content:
        application/json:
          schema:
            type: object
            required: [exercise]
            properties:
              warnings: *strings
              exercise:
                type: [object, "null"]
                required: [id, name, state, detail, t0, actor, steps]
                properties:
                  id: {type: string}
                  name: {type: string}
                  state:
                    enum: [running, paused, suspended, stopped, finished]
                    description: "`suspended` means that relayd has interrupted the exercise."
                  detail: {type: string}
                  t0: *time
                  actor: {type: string}
                  steps:
                    type: array
                    items:
                      $ref: "#/components/schemas/Step"
                      properties:
                        state: {enum: [waiting, sent, dropped]}
                        bulletin: *maybe_string
                        sent_at: *maybe_time
                        counts: {$ref: "#/components/schemas/Counts"}
    Health:
      description: 200 while the dispatcher takes its turns
      content:
        text/plain: {schema: {type: string}}
        application/json:
          schema:
            type: object
            required: [healthy, last_turn_s]
            properties: {healthy: {type: boolean}, last_turn_s: {type: number}}
    Readiness:
      description: 200 while the dispatcher lives and a route is up
      content:
        text/plain: {schema: {type: string}}
        application/json:
          schema:
            type: object
            required: [ready, dry_run, reasons, warnings]
            properties:
              {ready: {type: boolean}, dry_run: {type: boolean}, reasons: *strings, warnings: *strings}

  schemas:
    ProductText:
      type: object
      description: One product's text. It can be submitted as it is, alone or in `also`
      required: [product, text]
      properties:
        product: {type: string}
        text: {type: string}
        drafted: {type: [string, "null"], description: "What the draft says, in relayd's own form"}
        event: {type: [string, "null"]}
        correct: {type: [string, "null"]}
        amend: {type: [string, "null"]}
        retracts: {type: [string, "null"]}
    Draft:
      type: object
      required: [text, notes, send, national]
      properties:
        text: {type: string}
        notes: {type: array, items: {type: string}, description: What the officer should check}
        send:
          type: object
          description: What to submit beside the text, one of `event`, `correct` and `retracts`
          additionalProperties: {type: string}
        national: {type: [string, "null"], description: The national product, sent separately}
        send_national: {type: object, additionalProperties: {type: string}}
        products:
          type: array
          items: {$ref: "#/components/schemas/ProductText"}
          description: A text for each of the config's products. `text` is that of the first
        revision: {type: [string, "null"], description: "Of the event that it continues, to give as `based_on`"}
    WaitingDraft:
      $ref: "#/components/schemas/Draft"
      required: [id, at, source, earthquake, title, mode, level]
      properties:
        id: {type: string}
        at: {$ref: "#/components/schemas/Time"}
        source: {type: string, description: The seismic system's id for the event}
        earthquake: {type: object}
        title: {type: string}
        mode: {type: string}
        level: {type: [string, "null"]}
    Suspension:
      type: object
      required: [channel, address, owner, by, why, at]
      properties:
        channel: {type: string}
        address: {type: string}
        owner: {type: string, description: The institutions that had it then}
        by: {type: string}
        why: {type: string}
        at: {$ref: "#/components/schemas/Time"}
    RosterCorrection:
      type: object
      description: Its changes and its note were typed by somebody outside the centre
      properties:
        id: {type: string}
        at: {$ref: "#/components/schemas/Time"}
        country: {type: string}
        institution: {type: string}
        by: {type: string}
        note: {type: string}
        changes:
          type: array
          items: {type: object, properties: {field: {type: string}, was: {type: string}, now: {type: string}}}
        state: {enum: [waiting, done, rejected]}
        decided_by: {type: [string, "null"]}
        decided_at: {$ref: "#/components/schemas/MaybeTime"}
        why: {type: [string, "null"]}
    Time: {type: string, format: date-time, examples: ["2031-03-09T22:58:02.120Z"]}
    MaybeTime: {type: [string, "null"], format: date-time}
    Action: {enum: [new message, update, end, cancellation, correction, amendment, retraction, resend, assessment, null]}
    Basis:
      enum: [stated, officer, assumed, null]
      description: An assumed level is relayd's guess. It is told to no recipient
    Assessment:
      type: [object, "null"]
      properties:
        id: {type: string}
        message: {type: string}
        at: *time
        by: {type: string}
        reading: {type: string, description: In words}
        note: {type: string}
        undone: {type: boolean}
    EventChoice:
      type: [object, "null"]
      description: The event that a message would join, as it stands before it
      properties:
        id: {type: [string, "null"], description: Null for a new event}
        earthquake: {type: string, description: In words}
        reason: {type: string}
        revision: {type: string, description: "To give as `based_on`. It is `new` for a new event"}
        fits_better:
          type: [object, "null"]
          description: Another event that the text fits better than the one that is named
          properties: {id: {type: string}, earthquake: {type: string}}
    Acknowledgement:
      type: [object, "null"]
      properties:
        at: *time
        by: {type: string, description: "The operator, or the address that answered"}
        how: {enum: [operator, key, link, reply, read, recorded]}
    Mode: {enum: [real, exercise, test]}
    Level: {enum: [watch, advisory, information, null]}
    State: {enum: [queued, sending, delivered, failed, superseded, expired, cancelled]}
    Counts:
      type: object
      description: For each channel, how many deliveries are in each state
      additionalProperties:
        type: object
        propertyNames: {$ref: "#/components/schemas/State"}
        additionalProperties: {type: integer}
    Summary:
      type: object
      required: [id, title, mode, level, notice, heading, ts0, accepted_at, source, actor, corrects, warnings]
      properties:
        id: {type: string}
        title: {type: string}
        mode: {$ref: "#/components/schemas/Mode"}
        level: &level {$ref: "#/components/schemas/Level"}
        notice: {type: boolean, description: "No bulletin: an announcement, a forwarded fax or an alarm"}
        heading: {type: [string, "null"], description: The WMO heading}
        ts0: *time
        accepted_at: *time
        source: {type: string, description: The way in, examples: [api, console, cli, spool]}
        actor: {type: string, description: Who submitted it}
        corrects: *maybe_string
        retracts: *maybe_string
        resends: {type: [string, "null"], description: The bulletin that this one only sends again}
        event: {type: [string, "null"], description: The id of its event}
        warnings: *strings
    Recipient:
      type: object
      required: [channel, country, institution, address]
      properties:
        channel: {type: string}
        country: *maybe_string
        institution: *maybe_string
        address: {type: string}
    Planned:
      $ref: "#/components/schemas/Recipient"
      required: [level, arrival, sequence]
      properties:
        level: *level
        alert_state: {$ref: "#/components/schemas/AlertState"}
        assumed: {type: boolean, description: Its level is relayd's guess}
        arrival: {$ref: "#/components/schemas/MaybeTime", description: Of the first wave there}
        sequence: {type: [string, "null"], description: "A fax's sequence code: 101, 102 ... 201"}
    Delivery:
      $ref: "#/components/schemas/Planned"
      required: [id, state, detail, possible_duplicate, ts0, ts1, ts2, attempts]
      properties:
        id: {type: string}
        state: {$ref: "#/components/schemas/State"}
        detail: {type: string}
        possible_duplicate: {type: boolean}
        unverified: {type: boolean, description: "Confirmed, but sent without error correction"}
        recipient: {type: string, description: "Whom it is for: a country, an institution or an address"}
        ts0: *time
        ts1: {$ref: "#/components/schemas/MaybeTime", description: When the next hop took it}
        ts2: {$ref: "#/components/schemas/MaybeTime", description: When the recipient confirmed}
        acknowledgements: {type: array, items: {$ref: "#/components/schemas/Acknowledgement"}}
        shared_with: {type: array, items: {type: string}, description: Other recipients with this address}
        attempts:
          type: array
          items:
            type: object
            required: [route, host, started, ended, outcome, detail]
            additionalProperties: {type: [string, number, boolean], description: "The route's own facts, such as pages"}
            properties:
              route: {type: string}
              host: {type: string}
              started: *time
              ended: *maybe_time
              outcome: {type: [string, "null"], examples: [accepted, try_later, refused, unknown, route_down]}
              detail: {type: string}
    Earthquake:
      type: [object, "null"]
      properties:
        origin_time: {$ref: "#/components/schemas/MaybeTime"}
        latitude: {type: [number, "null"]}
        longitude: {type: [number, "null"]}
        depth_km: {type: [number, "null"]}
        magnitude: {type: [number, "null"]}
        location: *maybe_string
        magnitude_type: *maybe_string
    AlertState: {enum: [in_effect, ended, cancelled, null]}
    Place:
      type: object
      required: [country, point, level, state, arrival, since]
      properties:
        country: {type: string}
        point: {type: [string, "null"], description: A forecast point}
        level: *level
        state: {$ref: "#/components/schemas/AlertState"}
        basis: {$ref: "#/components/schemas/Basis"}
        assumed: {type: boolean, description: "Its level is relayd's guess, even if an officer has ended it"}
        arrival: {$ref: "#/components/schemas/MaybeTime"}
        since: *time
        message: {type: string, description: The last bulletin that stated it}
        latitude: {type: [number, "null"]}
        longitude: {type: [number, "null"]}
    Standing:
      type: object
      required: [name, level, alert_state, arrival, reach, voice]
      properties:
        name: {type: string, description: "A country, or at a national centre an institution"}
        level: *level
        alert_state: {$ref: "#/components/schemas/AlertState"}
        assumed: {type: boolean, description: Its level is relayd's guess}
        arrival: {$ref: "#/components/schemas/MaybeTime"}
        reach: {enum: [unreached, unconfirmed, reached, acknowledged]}
        acknowledged: {$ref: "#/components/schemas/Acknowledgement"}
        voice: *strings
        replies: {type: array, items: {$ref: "#/components/schemas/Written"}, description: "Its newest three, the oldest of them first"}
    Written:
      type: object
      description: What somebody wrote in reply to a message
      properties:
        recipient: {type: [string, "null"], description: Null if the mail does not tell whose it is}
        bulletin: {type: string}
        at: *time
        by: {type: string, description: The sender's address}
        text: {type: string, description: Its first 300 characters}
        sets_ts2: {type: boolean}
    CallList:
      type: object
      required: [event, earthquake, mode, open, bulletin, calls, left_out]
      properties:
        event: {type: string}
        earthquake: {type: string, description: In words}
        mode: {$ref: "#/components/schemas/Mode"}
        open: {type: boolean}
        no_news: {type: boolean, description: "It is open, but has had no message for a day"}
        level: *level
        state: {$ref: "#/components/schemas/AlertState"}
        basis: {$ref: "#/components/schemas/Basis"}
        bulletin: {type: string, description: Its newest message that is not withdrawn}
        first_wave: {$ref: "#/components/schemas/MaybeTime"}
        threatened: {type: integer, description: The recipients under an alert who were sent a message}
        acknowledged: {type: integer, description: Of those}
        warnings: {type: array, items: {type: string}, description: "Why relayd cannot ring, or cannot give the numbers"}
        calls:
          type: array
          description: The nearest wave first. Those without a time follow, and then those who are not threatened
          items:
            $ref: "#/components/schemas/Standing"
            properties:
              who: {type: string, description: The name to give in an acknowledgement}
              bulletin: {type: [string, "null"], description: The message to acknowledge. Null if it was sent none that counts}
              basis: {$ref: "#/components/schemas/Basis"}
              about: {enum: [alert, end, message], description: What it has to confirm}
              state:
                enum: [left, ringing, waiting, unsent]
                description: Left for a person; being rung by relayd now; waiting for relayd's next call; or sent nothing
              ringing: {type: array, items: {type: string}, description: The numbers that relayd is ringing now}
              rung: {type: integer, description: relayd's calls that ended without a confirmation}
              no_answer: {type: integer, description: The calls that people have recorded as not answered}
              last_calls:
                type: array
                description: relayd's last call to each number, and the last by a person
                items:
                  type: object
                  properties:
                    id: {type: [string, "null"], description: "Of a person's call, to take it back"}
                    at: *time
                    number: *maybe_string
                    by: {type: [string, "null"], description: Null for relayd}
                    detail: {type: string, description: "How it ended, or the person's note"}
        left_out: {type: integer}
        replies: {type: array, items: {$ref: "#/components/schemas/Written"}, description: "The newest 20, without those in `calls`"}
        replies_left_out: {type: integer}
    Event:
      type: object
      required: [id, mode, open, earthquake, messages, places, recipients]
      properties:
        id: {type: string}
        mode: {$ref: "#/components/schemas/Mode"}
        revision: {type: string, description: "It changes with the messages, but not with deliveries or answers"}
        open: {type: boolean, description: A watch or an advisory is in effect somewhere}
        basis: {$ref: "#/components/schemas/Basis"}
        no_news: {type: boolean, description: "It is open, but has had no message for a day"}
        unclear:
          type: array
          description: The messages that may have ended an alert, and wait for an assessment
          items: {type: object, properties: {message: {type: string}, doubt: {type: string}}}
        assessments: {type: array, items: {$ref: "#/components/schemas/Assessment"}}
        also_open: {type: array, items: {type: string}, description: Other recent events that are open}
        provider: *maybe_string
        level: *level
        state: {$ref: "#/components/schemas/AlertState"}
        earthquake: {$ref: "#/components/schemas/Earthquake"}
        messages:
          type: array
          items:
            type: object
            required: [id, number, withdrawn]
            properties:
              id: {type: string}
              number: {type: [integer, "null"]}
              withdrawn: {type: boolean}
              title: {type: string}
              series: {type: string}
              phase: *maybe_string
              level: *level
              issued_at: {$ref: "#/components/schemas/MaybeTime"}
              accepted_at: *time
              corrects: *maybe_string
              retracts: *maybe_string
              resent_as: *strings
        places: {type: array, items: {$ref: "#/components/schemas/Place"}}
        recipients: {type: array, items: {$ref: "#/components/schemas/Standing"}}
    Preview:
      type: object
      required: [mode, phase, number, issued_at, areas, forecast_points, heading, text, warnings, repeat_of, channels, recipients]
      properties:
        mode: {$ref: "#/components/schemas/Mode"}
        phase: {enum: [initial, ongoing, end, cancellation, null]}
        number: {type: [integer, "null"]}
        issued_at: *maybe_time
        title: {type: string}
        provider: *maybe_string
        level: *level
        areas: {type: object, properties: {watch: *strings, advisory: *strings, information: *strings}}
        earthquake: {$ref: "#/components/schemas/Earthquake"}
        statements:
          type: array
          items:
            type: object
            properties: {level: *level, status: {enum: [in_effect, ended, cancelled]}, areas: *strings}
        unsure: {type: boolean, description: The evidence on the levels or their end is mixed}
        product: {type: string, description: Tells a provider's separately numbered series apart}
        event_ids: *strings
        action: {$ref: "#/components/schemas/Action"}
        original: {type: [string, "null"], description: "What it corrects, amends, withdraws or sends again"}
        notes: {type: array, items: {type: string}, description: Likely slips in the text}
        event: {$ref: "#/components/schemas/EventChoice"}
        changes:
          type: array
          description: Against the earlier messages of its series
          items:
            type: object
            properties:
              kind: {enum: [added, raised, lowered, ended, dropped, repeated, skipped]}
              text: {type: string}
              places: *strings
        places: {type: array, items: {$ref: "#/components/schemas/Place"}}
        gauges:
          type: array
          items:
            type: object
            properties:
              country: {type: string}
              name: {type: string}
              latitude: {type: number}
              longitude: {type: number}
              time: *time
              amplitude_m: {type: number}
              period_min: *maybe_number
        forecast_points:
          type: array
          items:
            type: object
            properties: {country: {type: string}, name: {type: string}, arrival: *maybe_time, level: *level}
        heading: *maybe_string
        text: {type: string, description: In ASCII}
        replacements:
          type: array
          items:
            type: object
            properties:
              {original: {type: string}, sent: {type: string}, count: {type: integer}, first_line: {type: integer}}
        warnings: *strings
        repeat_of: {type: [string, "null"], description: The bulletin that a submission would return}
        sent_as: {type: [string, "null"], description: The name of its product in the config}
        attachments: {type: array, items: {type: string}, description: The names of the files for its emails}
        also: {type: array, items: {type: object}, description: The preview of each further product}
        channels: {type: object, additionalProperties: {type: string}, description: What each would carry}
        recipients:
          type: array
          description: In the planned order
          items:
            $ref: "#/components/schemas/Planned"
            properties: {problem: *maybe_string}
    Route:
      type: object
      required: [channel, name, up, detail, since, probed, slots, busy]
      properties:
        channel: {type: string}
        name: {type: string}
        up: {type: boolean}
        detail: {type: string}
        since: *time
        probed: *maybe_time
        slots: {type: integer, description: How many attempts it takes at once}
        busy: {type: integer}
    Arrival:
      type: object
      required: [id, at, source, kind, sender, state, reason, trusted, bulletin, title, heading, mode, level, hops]
      properties:
        id: {type: string}
        at: *time
        source: {type: string}
        kind: {type: string, examples: [mail, socket, folder, fax]}
        sender: {type: string}
        state: {enum: [relayed, duplicate, ignored, held, released, discarded]}
        reason: {type: string, description: Why it was not sent by itself}
        trusted: {type: boolean}
        bulletin: *maybe_string
        title: {type: string}
        heading: *maybe_string
        mode: {enum: [real, exercise, test, null]}
        level: *level
        hops: {type: array, items: {type: object}, description: "A mail's servers: from, by and at"}
    Step:
      type: object
      required: [number, title, offset_s, due]
      properties: {number: {type: integer}, title: {type: string}, offset_s: {type: integer}, due: *time}
    Report:
      type: object
      description: The same as `relayd report --format json`, whose page in the docs describes the lists
      required: [scope, id, mode, dry_run, ts0, tse, channels, deliveries]
      properties:
        scope: {enum: [bulletin, event, series]}
        id: {type: string}
        title: {type: string}
        mode: {$ref: "#/components/schemas/Mode"}
        dry_run: {type: boolean}
        centre: *maybe_string
        made_at: *time
        ts0: *time
        tse: *maybe_time
        duration_s: *maybe_number
        channels:
          type: object
          additionalProperties:
            type: object
            description: The times are TS1 - TS0
            required: [recipients, delivered, min_s, max_s, median_s, mean_s]
            properties:
              recipients: {type: integer}
              delivered: {type: integer}
              min_s: *maybe_number
              max_s: *maybe_number
              median_s: *maybe_number
              mean_s: *maybe_number
              states: {type: object}
              proves: {type: string}
              receivers: {type: [object, "null"]}
        fax: {type: [object, "null"]}
        event: {type: [object, "null"]}
        messages: &rows {type: array, items: {type: object}}
        story: *rows
        countries: *rows
        acknowledgements: *rows
        answers: *rows
        replies: *rows
        alarms: *rows
        without_recipient: {type: array, items: {type: string}}
        problems: *rows
        questionnaires: *rows
        arrivals: *arrivals
        deliveries:
          type: array
          items:
            $ref: "#/components/schemas/Delivery"
            properties: {bulletin: {type: string}, ts1_s: *maybe_number, attempts_made: {type: integer}}
