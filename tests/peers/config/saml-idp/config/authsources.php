<?php
// The only user, alice, whose attributes are in alice.json.
$alice = json_decode(file_get_contents(getenv('DIR') . '/alice.json'), true);
$config = ['users' => ['exampleauth:UserPass', 'alice:alice-password' => $alice]];
