<?xml version="1.0"?>
<!-- A trunk that checks the digest of each call, and says "busy" if it is right. See sipp.py. -->
<scenario name="trunk">
  <recv request="OPTIONS" optional="true" next="alive"/>
  <recv request="INVITE">
    <action>
      <ereg regexp="INVITE sip:([^@]*)@" search_in="msg" check_it="true" assign_to="line,number"/>
      <ereg regexp="@SILENT@" search_in="var" variable="line" assign_to="silent"/>
    </action>
  </recv>
  <nop test="silent" next="ignore"/>
  <send><![CDATA[
    SIP/2.0 401 Unauthorized
    [last_Via:]
    [last_From:]
    [last_To:];tag=a[call_number]
    [last_Call-ID:]
    [last_CSeq:]
    WWW-Authenticate: Digest realm="carrier.example", nonce="5c1f[call_number]"
    Content-Length: 0

  ]]></send>
  <recv request="ACK"/>
  <recv request="INVITE">
    <action><verifyauth assign_to="right" username="@USERNAME@" password="@PASSWORD@"/></action>
  </recv>
  <nop test="right" next="busy"/>
  <nop><action><log message="[$number] refused"/></action></nop>
  <send next="last"><![CDATA[
    SIP/2.0 403 Forbidden
    [last_Via:]
    [last_From:]
    [last_To:];tag=b[call_number]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0

  ]]></send>

  <label id="busy"/>
  <nop><action><log message="[$number] accepted"/></action></nop>
  <send><![CDATA[
    SIP/2.0 486 Busy Here
    [last_Via:]
    [last_From:]
    [last_To:];tag=b[call_number]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0

  ]]></send>
  <label id="last"/>
  <recv request="ACK" next="end"/>

  <label id="ignore"/>
  <nop><action><log message="[$number] ignored"/></action></nop>
  <pause milliseconds="60000" next="end"/>

  <label id="alive"/>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:];tag=c[call_number]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0

  ]]></send>
  <label id="end"/>
  <nop/>
</scenario>
