<EntityDescriptor entityID="idp"><IDPSSODescriptor>
<KeyDescriptor><X509Certificate>AAAA</X509Certificate></KeyDescriptor>
<SingleSignOnService Binding="urn:oasis:names:tc:SAML:2.0:bindings:HTTP-POST" Location="http://idp.test"/>
</IDPSSODescriptor></EntityDescriptor>
